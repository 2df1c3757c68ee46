"""Inner products, and how vectors are stored: in one array, in blocks or over MPI ranks."""
