"""The awards trial's report, written to ./manuscript in each format."""

import gee2jax as gj

labels = {"bagrut": "matriculation", "awarded": "exam units", "lagscore": "earlier score"}
labels |= {"arab": "Arab school", "religious": "religious school"}
pupils, arms = gj.datasets.achievement_awards(), {0: "Control", 1: "Awards"}
pupils["Sex"] = pupils.girl.map({0: "Boys", 1: "Girls"})
trial = gj.Trial(pupils, cluster="school", treatment="trt", labels=labels, arms=arms)

passed = gj.gee2("bagrut ~ trt * Sex", trial, icc_method="reml")
units = gj.gee2("awarded ~ trt", trial, icc_method="reml", family="gaussian")
baseline = ["arab", "religious", "Sex", "lagscore"]
words = {"title": "Achievement Awards", "clusters": "schools", "people": "pupils"}
report = gj.report(trial, [passed, units], baseline, by="Sex", better="higher", **words)

for ending in ("docx", "tex", "html", "md"):
    folder = report.save(f"manuscript/report.{ending}").parent.resolve()
print(f"\n{report.tables['outcomes']}\n\nThe awards trial's report is in {folder}")
