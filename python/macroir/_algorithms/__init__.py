"""Optimisers and samplers. They see a `Target` and know nothing of models, recordings or files.

| job                 | entry point                    | built from                                      |
| ------------------- | ------------------------------ | ----------------------------------------------- |
| find the modes      | `search.basin_hopping`         | `bfgs`, `starts`, `modes`                       |
| find more nearby    | `nearby.search_nearby`         | `bfgs`, `curvature`, `modes`                    |
| refine them         | `polish.polish`                | `curvature`, `symmetry`                         |
| profile a parameter | `profiles.profile`             | `bfgs`                                          |
| integrate           | `integral.integrate`           | the next two                                    |
|                     | `importance.importance_sample` | `mixture`, `tails`, `weights`                   |
|                     | `annealing.anneal`             | `moves`                                         |
|                     | `nested.nested_sample`         | dynesty                                         |
| draw                | `mcmc.draw_posterior`          | `regions`, `folding`, `chains`, `nuts`, `jumps` |

All of them use `target` for the function, `tasks` for parallel work, and `streams` for random numbers.
"""
