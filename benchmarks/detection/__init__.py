"""Detection rate, delay and false alerts over seeded random packs."""
