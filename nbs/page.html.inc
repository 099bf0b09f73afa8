<script>
(() => {
  // A table that is wider than the screen becomes a list of labelled cells. One with many
  // columns of figures is for comparing them, so it scrolls instead.
  const MOST_STACKED_COLUMNS = 5;
  const stackTables = () => {
    for (const table of document.querySelectorAll("main table:not(.dataframe)")) {
      if (table.rows[0]?.cells.length > MOST_STACKED_COLUMNS && !table.querySelector(".math")) continue;
      table.classList.remove("stacked");
      table.classList.toggle("stacked", table.scrollWidth > table.clientWidth);
      const headings = table.tHead?.rows[0].cells ?? [];
      for (const cell of table.querySelectorAll("td")) {
        const heading = headings[cell.cellIndex]?.cloneNode(true);
        heading?.querySelectorAll(".katex-mathml").forEach((copy) => copy.remove());
        if (heading?.textContent) cell.dataset.label = heading.textContent;
      }
    }
  };

  // A displayed formula shrinks a little to stay on one line. Beyond that it breaks after its
  // operators, and shrinks only as far as its widest piece needs.
  const LEAST_FOR_ONE_LINE = 0.8;
  const shareThatFits = (formula) => {
    const pieces = [...formula.querySelectorAll(".katex-html > *")];
    const widths = pieces.map((piece) => piece.getBoundingClientRect().width);
    const room = 0.98 * formula.closest("p, li, td, th, div").clientWidth;
    const whole = room / widths.reduce((sum, width) => sum + width, 0);
    const oneLine = formula.matches(".display") && whole >= LEAST_FOR_ONE_LINE;
    return oneLine ? whole : room / Math.max(0, ...widths);
  };

  // What scrolls sideways shows where there is more, and takes the arrow keys.
  const markEdges = (box) => {
    const hidden = getComputedStyle(box).overflowX === "visible" ? 0 : box.scrollWidth - box.clientWidth;
    return () => {
      box.classList.toggle("more-left", box.scrollLeft > 1);
      box.classList.toggle("more-right", hidden - box.scrollLeft > 1);
      if (hidden > 1) box.tabIndex = 0;
      else box.removeAttribute("tabindex");
    };
  };
  const BOXES = "main :is(pre, table, div.sourceCode, .cell-output-display, .math.display)";
  // Measuring all before changing any spares the browser a layout for each.
  const markAllEdges = () => [...document.querySelectorAll(BOXES)].map(markEdges).forEach((mark) => mark());
  addEventListener("scroll", ({ target }) => target.matches?.(BOXES) && markEdges(target)(), true);
  addEventListener("toggle", markAllEdges, true);

  const fitToScreen = () => {
    const formulas = [...document.querySelectorAll("main .math")];
    formulas.forEach((formula) => (formula.style.fontSize = ""));
    stackTables();
    formulas.map(shareThatFits).forEach((share, k) => {
      if (share > 0 && share < 0.98) formulas[k].style.fontSize = `${100 * share}%`;
    });
    markAllEdges();
  };
  addEventListener("load", () => document.fonts.ready.then(fitToScreen));
  addEventListener("resize", fitToScreen);

  // Quarto opens a part of the sidebar by a link with no address, which a keyboard cannot reach.
  for (const toggle of document.querySelectorAll("#quarto-sidebar a.sidebar-item-toggle")) {
    toggle.tabIndex = 0;
    toggle.setAttribute("role", "button");
    toggle.setAttribute("aria-label", `Chapters of ${toggle.parentElement.textContent.trim()}`);
    toggle.addEventListener("keydown", (event) => {
      if (event.key !== "Enter" && event.key !== " ") return;
      event.preventDefault();
      toggle.click();
    });
  }

  // Quarto looks for the query as one phrase. A reader means its words, in any order.
  if (window.Fuse) {
    window.Fuse = class extends window.Fuse {
      search(query, options) {
        const fields = ["title", "section", "text"];
        const words = query.split(/\s+/).filter(Boolean);
        const every = words.map((word) => ({ $or: fields.map((field) => ({ [field]: word })) }));
        const hits = [...super.search(query, options)];
        if (words.length > 1) hits.push(...super.search({ $and: every }, options));
        return hits.filter((hit, k) => hits.findIndex((other) => other.item === hit.item) === k);
      }
    };
  }
})();
</script>
