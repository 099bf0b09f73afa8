project:
  type: website
  output-dir: _docs
  resources:
    - katex/**

bibliography: references.bib

execute:
  enabled: false

format:
  html:
    # The other themes fetch their fonts from the network.
    theme: default
    css: styles.css
    tbl-colwidths: false
    toc: true
    toc-depth: 2
    html-math-method:
      method: katex
      url: /katex/
    grid:
      sidebar-width: 300px
      body-width: 900px
      margin-width: 200px

website:
  title: bayessid_nb
  page-navigation: true
  bread-crumbs: false
  search: true
  sidebar:
    style: docked
    collapse-level: 1

# scripts/build_site.py writes the sidebar from the folders.
metadata-files: [sidebar.yml]
