# The reading order. Each folder is a part, and its index.ipynb gives the part's title.
# Within a pattern, folders and pages follow their names.
website:
  sidebar:
    contents:
      - text: Start here
        href: index.ipynb
      - auto: "[0-467AB]*/**"
      - section: Inside the tools
        contents:
          - auto: "[589C]*/**"
