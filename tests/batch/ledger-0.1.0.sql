-- The ledger that release 0.1.0 wrote for the deck QUICK, as SQLite dumps it.
BEGIN TRANSACTION;
CREATE TABLE reports (file TEXT PRIMARY KEY, recipe TEXT, content TEXT, outcome TEXT);
INSERT INTO "reports" VALUES('''quick.txt''','["0.1.0", "text", null, "decks/quick.yaml", []]','19124e454d353d0ad2fefc911bf03a54','["ok", "", "", {"x.last": 2.0, "y1.last": 0.13533610095115237, "calls": 55, "trials": 0}, {"decks/quick.yaml": "72231c432399fe258c891a725f66107d"}]');
COMMIT;
