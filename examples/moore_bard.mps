* The first example of Moore and Bard (1990): x = 2 and y = 2, with F = -22.
NAME moore_bard
ROWS
 N cost
 L r1
 L r2
 L r3
 G r4
COLUMNS
 first 'MARKER' 'INTORG'
 x cost -1 r1 -25
 x r2 1 r3 2
 x r4 2
 y cost -10 r1 20
 y r2 2 r3 -1
 y r4 10
 last 'MARKER' 'INTEND'
RHS
 rhs r1 30 r2 10
 rhs r3 15 r4 15
BOUNDS
 UP bound x 10
 UP bound y 5
ENDATA
