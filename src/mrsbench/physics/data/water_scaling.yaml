pure_water_mm: 55510
# Each list is grey matter, white matter and CSF.
water_content: [0.78, 0.65, 0.97]
tissue: [0.6, 0.4, 0.0]

# Round, typical values for the human brain, by field in tesla; the nearest field is used. One T1
# and one T2 stand for all metabolites.
relaxation:
  1.5: {water_t1_ms: [1200, 650, 3500], water_t2_ms: [110, 85, 500], metabolite_t1_ms: 1300, metabolite_t2_ms: 250}
  3.0: {water_t1_ms: [1330, 830, 3800], water_t2_ms: [110, 80, 500], metabolite_t1_ms: 1350, metabolite_t2_ms: 160}
  7.0: {water_t1_ms: [2100, 1200, 4400], water_t2_ms: [50, 45, 300], metabolite_t1_ms: 1700, metabolite_t2_ms: 110}
  9.4: {water_t1_ms: [2100, 1400, 4500], water_t2_ms: [40, 35, 250], metabolite_t1_ms: 1700, metabolite_t2_ms: 100}
