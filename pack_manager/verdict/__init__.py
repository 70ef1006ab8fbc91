"""One verdict on a pack: the evidence for it, the suspects, and its words."""
