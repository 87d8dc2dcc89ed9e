"""What every layer may use: settings, counters, logging, keys, scopes, threads and forks."""
