"""The coordinator and its sites, judged by an unbalanced power flow."""
