"""What results share: text, JSON, HTML and plots."""
