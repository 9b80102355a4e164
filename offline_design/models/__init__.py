"""Views of a plant: its high-frequency limit, its Galerkin model, and exact sampling."""
