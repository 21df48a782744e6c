"""What is priced."""
