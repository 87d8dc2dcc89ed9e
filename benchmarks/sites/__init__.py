"""A Wagtail site and an Oscar shop, with each way of caching them. See docs/real-sites.md."""
