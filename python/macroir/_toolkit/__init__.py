"""What macroir.toolkit exports."""
