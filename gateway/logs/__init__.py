"""Log files as people have them, read into blocks of samples."""
