# The reading order. Within a pattern, pages follow the numbers of their notebooks.
website:
  sidebar:
    contents:
      - text: Start here
        href: index.ipynb
      - section: Tutorials
        contents: 0_tutorials/*.ipynb
      - section: Theory
        contents:
          - section: Models and data
            contents: 1_foundations/*.ipynb
          - section: The paper's method
            contents: 2_subspace/*.ipynb
          - section: Inference
            contents: 3_inference/*.ipynb
          - section: The default posterior
            contents: 4_posterior/*.ipynb
          - section: What to ask of the draws
            contents: 6_analysis/*.ipynb
          - section: From a record to a fit
            contents: 7_identification/*.ipynb
      - section: Evidence
        contents: A_studies/*.ipynb
      - section: Reference
        contents: B_reference/*.ipynb
      - section: Inside the tools
        contents:
          - section: Records and files
            contents: 5_records/*.ipynb
          - section: Plots and the report
            contents: 8_display/*.ipynb
          - section: Commands
            contents: 9_commands/*.ipynb
          - section: This site
            contents: C_book/*.ipynb
