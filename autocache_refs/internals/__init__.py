"""Every use of a private Django API. When a Django release breaks something, it breaks here."""
