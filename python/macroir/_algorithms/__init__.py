"""Optimisers and samplers. They see a `Target` and know nothing of models, recordings or files.

| job                 | entry point                    | built from                               |
| ------------------- | ------------------------------ | ---------------------------------------- |
| find the modes      | `search.basin_hopping`         | `bfgs`, `modes`                          |
| find more nearby    | `nearby.search_nearby`         | `bfgs`, `curvature`, `modes`             |
| refine them         | `polish.polish`                | `bfgs`, `curvature`, `modes`             |
| profile a parameter | `profiles.profile`             | `bfgs`                                   |
| integrate           | `integral.integrate`           | the next two                             |
|                     | `importance.importance_sample` | `mixture`, `tails`, `weights`            |
|                     | `annealing.anneal`             | `mixture`, `weights`                     |
|                     | `nested.nested_sample`         | dynesty                                  |
| draw                | `mcmc.draw_posterior`          | `chains`, `segments`, `folding`, `draws` |

All use `target` for the function, and `tasks` for parallel work and random numbers. `settings` holds the
tuning choices of the search and of the integral.
"""
