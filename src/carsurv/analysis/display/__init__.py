"""An analysis as text, tables, figures and reports."""
