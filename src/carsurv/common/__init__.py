"""What every layer needs: errors, setting types, text, safe writing and the look of figures."""
