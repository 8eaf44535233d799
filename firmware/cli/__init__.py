"""The `fairsun` command: each public module here is one subcommand."""
