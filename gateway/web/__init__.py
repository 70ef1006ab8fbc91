"""What people look at: the live page with its JSON API, the log report, and pages of charts."""
