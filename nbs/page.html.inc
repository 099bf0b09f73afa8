<script>
// A formula breaks after its operators. One that is still too wide is set in smaller type.
(() => {
  const fitFormulas = () => {
    const formulas = [...document.querySelectorAll("main .math")];
    formulas.forEach((formula) => (formula.style.fontSize = ""));
    const shares = formulas.map((formula) => {
      const pieces = [...formula.querySelectorAll(".katex-html > .base")];
      const widest = Math.max(0, ...pieces.map((piece) => piece.getBoundingClientRect().width));
      return formula.closest("p, li, td, th, div").clientWidth / widest;
    });
    formulas.forEach((formula, k) => {
      if (shares[k] > 0 && shares[k] < 1) formula.style.fontSize = `${98 * shares[k]}%`;
    });
  };
  addEventListener("load", () => document.fonts.ready.then(fitFormulas));
  addEventListener("resize", fitFormulas);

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
