// MathJax is large, so only a page that has equations loads it. It is a copy within the site.
if (document.querySelector(".arithmatex")) {
  window.MathJax = {
    options: { enableMenu: false, ignoreHtmlClass: ".*|", processHtmlClass: "arithmatex" },
  };
  const script = document.createElement("script");
  script.src = new URL("mathjax.js", document.currentScript.src);
  document.head.append(script);
}
