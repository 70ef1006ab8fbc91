"""Where reports and alerts go."""
