"""The papers' simulation studies, run through the streaming engine."""
