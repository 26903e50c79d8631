"""Pictures. Importing a module here loads matplotlib."""
