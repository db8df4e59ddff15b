// In a narrow window the contents are a dialog. It should close when a section is chosen.
document.addEventListener("click", (event) => {
  event.target.closest("dialog a[href^='#']")?.closest("dialog").close();
});

document.addEventListener("click", (event) => {
  if (event.target.matches("figure img")) event.target.closest("figure").classList.toggle("enlarged");
});

// The list of chapters opens at the present one.
window.addEventListener("load", () => {
  const bar = document.querySelector("div.bd-sidebar-primary");
  const here = bar?.querySelector("a.current");
  if (here) bar.scrollTop += here.getBoundingClientRect().top - innerHeight / 2;
});
