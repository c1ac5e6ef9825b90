"""How code is compiled, run, watched and stopped. Nothing here knows of optimisation."""
