"""What conversion costs beside LibreOffice alone, and what a copy on demand costs."""
