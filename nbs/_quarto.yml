project:
  type: website
  output-dir: _docs
  post-render: python -m bayessid_nb.book.site

bibliography: references.bib
filters: [readme.lua]
wrap: none

execute:
  enabled: false

format:
  html:
    # The other themes fetch their fonts from the network.
    theme: default
    css: styles.css
    include-after-body: page.html.inc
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

metadata-files: [sidebar.yml]
