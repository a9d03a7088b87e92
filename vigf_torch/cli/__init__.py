"""The `vigf` command: study files, tables, and thin layers over the library."""
