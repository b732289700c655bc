from cds_jax.cli import main

main()
