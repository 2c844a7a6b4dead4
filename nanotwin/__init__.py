"""Controller and digital twin for nanoparticle networks."""
