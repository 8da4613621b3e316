"""What every layer needs: errors, setting types and safe writing."""
