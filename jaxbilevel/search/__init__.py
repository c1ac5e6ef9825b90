"""The search behind `solve`: starts, respond, refine, certify, select."""
