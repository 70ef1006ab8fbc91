"""The live service: takes input from the broker and from buses, saves it, and announces the results."""
