id,city?,XX,country,year?,lat?,lon?,2000,0.25,2
made up,,,,,,,,,
temperature,pressure,direction,speed,,,,,,
C,atm,degrees,m/s,,,,,,
50,50,50,50,,,,,,
1,0.8,200,7,,,,,,
1,0.8,200,8,,,,,,
