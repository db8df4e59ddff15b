"""What every part needs: checks on input, limits on time and memory, threads and differences."""
