"""Self-contained HTML pages: `page` is the shell of any of them, and `day` the report of a replay."""
