"""Where reports and alerts go, and the forms they take on the way."""
