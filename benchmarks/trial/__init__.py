"""Six weeks of seeded racks and cars, watched with nothing but their chemistry and nameplate."""
