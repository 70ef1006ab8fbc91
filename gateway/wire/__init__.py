"""Every message format and topic. Nothing here opens a socket."""
