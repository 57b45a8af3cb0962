"""`dynrep leave`: turns one site's store into a plain one, and removes dynrep's own files from every site.

`run` has the steps, and says why they are safe. `survey` checks a site, `saving` keeps what its store cannot,
and `clearing` deletes. `folder` and `bucket` reach a store as any other program would.
"""
