"""The jump at a boundary, in one signed distance (Calonico, Cattaneo and Titiunik; Cattaneo, Jansson and Ma)."""
