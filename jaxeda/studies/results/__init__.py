"""From finished tasks to scores, tables and the report."""
