"""Whether two things lie in the same mode. No other folder decides that.

They do unless a valley lies between them. Each module judges that from what its caller has:

| Module | From |
| --- | --- |
| `passes` | the density on the way between summits |
| `valleys` | draws alone |
| `overlap` | Gaussians that were fitted |
| `chains` | where Markov chains have been |
"""
