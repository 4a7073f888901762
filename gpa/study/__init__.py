"""The human study: R2G, the share of real images taken for generated, and G2R, the reverse."""
