"""What users write: the schema, expressions, file readers, problem families and bundled examples."""
