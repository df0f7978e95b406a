// Sorts any table by a click on its heading, and finds and pages the rows of long ones. Cells are only ever text.
for (const holder of document.querySelectorAll(".table")) {
  const PAGE = 15, body = holder.querySelector("tbody"), headings = [...holder.querySelectorAll("th")];
  const data = holder.querySelector("script"), search = holder.querySelector("input");
  const rows = data ? JSON.parse(data.textContent)
    : [...body.rows].map(row => [row.className, ...[...row.cells].map(cell => cell.textContent.trim())]);
  const isText = headings.map(heading => heading.classList.contains("t"));
  let first = 0;

  const fit = () => {
    const frame = holder.querySelector(".scroll");
    for (const line of body.rows) [...line.cells].forEach((cell, at) => { cell.dataset.label = headings[at].textContent; });
    holder.classList.remove("stacked");
    holder.classList.toggle("stacked", frame.scrollWidth > frame.clientWidth + 1);
  };
  let width = 0;
  new ResizeObserver(() => {
    if (width !== holder.clientWidth) requestAnimationFrame(fit);
    width = holder.clientWidth;
  }).observe(holder);
  const show = () => {
    const wanted = search ? search.value.toLowerCase() : "";
    const found = rows.filter(row => row.slice(1).some(text => text.toLowerCase().includes(wanted)));
    first = Math.max(Math.min(first, PAGE * Math.floor((found.length - 1) / PAGE)), 0);
    body.replaceChildren();
    for (const [flagged, ...texts] of found.slice(first, first + PAGE)) {
      const line = body.insertRow();
      line.className = flagged ? "flag" : "";
      texts.forEach((textContent, at) => Object.assign(line.insertCell(), {textContent, className: isText[at] ? "t" : ""}));
    }
    fit();
    if (!data) return;
    const [from, to, all] = [first + 1, first + body.rows.length, found.length].map(n => n.toLocaleString("en"));
    holder.querySelector("output").textContent = found.length ? `${from} to ${to} of ${all}` : "no rows";
  };

  const words = new Intl.Collator("en", {numeric: true}), number = text => parseFloat(text.replaceAll(",", ""));
  headings.forEach((heading, at) => heading.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of headings) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const byNumber = (a, b) => isNaN(a) - isNaN(b) || sign * (a - b) || 0;
    rows.sort((a, b) => isText[at] ? sign * words.compare(a[at + 1], b[at + 1]) : byNumber(number(a[at + 1]), number(b[at + 1])));
    first = 0;
    show();
  }));

  if (data) {
    search.addEventListener("input", () => { first = 0; show(); });
    holder.querySelectorAll(".pages button").forEach((button, forwards) =>
      button.addEventListener("click", () => { first += forwards ? PAGE : -PAGE; show(); }));
    show();
  }
}
