import nanotwin


class Doubled(nanotwin.DC):
    protocol: str = "doubled"
    factor: float = 2.0

    columns = (nanotwin.Column("scaled", float, "A", "The current times the factor"),)

    def analyse(self, points):
        rows = super().analyse(points).points
        return self.tabulate([{"scaled": self.factor * row.current} for row in rows])
