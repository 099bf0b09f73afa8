-- The README lies in the root, while the links of index.ipynb start from nbs/.
if not quarto.doc.is_format("gfm") then
  return {}
end

return {
  {
    Link = function(link)
      if not (link.target:match("^%a+:") or link.target:match("^#")) then
        link.target = ("nbs/" .. link.target):gsub("^nbs/%.%./", "")
      end
      return link
    end,
    -- Without attributes a figure is plain Markdown, with its alternative text.
    Image = function(image)
      return pandoc.Image(image.attributes["fig-alt"] or image.caption, image.src)
    end,
    -- Quarto shows a page's description only on the site.
    Pandoc = function(page)
      page.blocks:insert(1, pandoc.BlockQuote(pandoc.Para(page.meta.description)))
      return page
    end,
  },
}
