"""Views of a plant: its exact transfer matrix, its high-frequency limit and its Galerkin model."""
