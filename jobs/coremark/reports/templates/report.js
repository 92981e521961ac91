"use strict";
// Only one page of a long table is ever in the document. Cells are set as text, never as markup.
for (const listing of document.querySelectorAll(".listing")) {
  const rows = JSON.parse(listing.querySelector("script").textContent);
  const pageRows = Number(listing.dataset.pageRows);
  const classes = Array.from(listing.querySelectorAll("th"), (heading) => heading.className);
  const [previous, next] = listing.querySelectorAll("button");
  const filter = listing.querySelector("input");
  const count = (value) => value.toLocaleString("en");
  let matching = rows;
  let first = 0;
  let searchable;

  const show = () => {
    const shown = matching.slice(first, first + pageRows);
    const body = listing.querySelector("tbody");
    body.replaceChildren();
    for (const row of shown) {
      const line = body.insertRow();
      row.forEach((textContent, column) => {
        Object.assign(line.insertCell(), { textContent, className: classes[column] });
      });
    }
    const filtered = matching === rows ? "" : ` that match “${filter.value.trim()}”`;
    listing.querySelector(".position").textContent = shown.length
      ? `Rows ${count(first + 1)} to ${count(first + shown.length)} of ${count(matching.length)}${filtered}`
      : `No rows${filtered}`;
    previous.disabled = first === 0;
    next.disabled = first + pageRows >= matching.length;
  };

  filter.addEventListener("input", () => {
    const words = filter.value.toLowerCase().split(/\s+/).filter(Boolean);
    searchable ??= rows.map((row) => row.join("\n").toLowerCase());
    matching = words.length ? rows.filter((_, n) => words.every((word) => searchable[n].includes(word))) : rows;
    first = 0;
    show();
  });
  for (const button of [previous, next]) {
    button.hidden = rows.length <= pageRows;
    button.addEventListener("click", () => {
      first += pageRows * Number(button.dataset.step);
      show();
    });
  }
  listing.querySelector(".controls").hidden = rows.length <= 10;
  show();
}

for (const picture of document.querySelectorAll(".picture")) {
  picture.addEventListener("click", () => picture.classList.toggle("enlarged"));
}
addEventListener("keydown", (event) => {
  if (event.key === "Escape") document.querySelector(".enlarged")?.classList.remove("enlarged");
});
