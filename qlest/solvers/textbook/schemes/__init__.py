"""The course notes' difference schemes for PDEs, on the user's own grid."""
