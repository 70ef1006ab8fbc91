"""Tables as people have them, read into blocks of samples."""
