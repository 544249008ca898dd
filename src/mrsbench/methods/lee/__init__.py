"""The three networks of Lee's thesis; see docs/methods/intact.md, isolation.md and bcnn.md."""
