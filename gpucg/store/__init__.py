"""Files: run files, the journal that makes them safe, and the tables that users bring."""
